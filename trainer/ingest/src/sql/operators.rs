//! Lets `quantity > 0` and `placed >= $since` mean what they seem to, although a CSV file's cells are all text.

use super::functions::Functions;
use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, lit, when};
use datafusion::sql::sqlparser::ast::BinaryOperator::*;

#[derive(Debug)]
pub struct TextOperands(pub Functions);

#[derive(Clone, Copy, PartialEq)]
enum OperandKind {
    Text,
    Number,
    Time,
    Other,
}

fn kind_of(operand: &Expr, schema: &DFSchema) -> OperandKind {
    match operand.get_type(schema) {
        _ if matches!(operand, Expr::Placeholder(_)) => OperandKind::Time,
        Ok(DataType::Utf8 | DataType::Utf8View | DataType::LargeUtf8) => OperandKind::Text,
        Ok(DataType::Timestamp(..) | DataType::Date32) => OperandKind::Time,
        Ok(other) if other.is_numeric() => OperandKind::Number,
        _ => OperandKind::Other,
    }
}

impl ExprPlanner for TextOperands {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let RawBinaryExpr { op, left, right } = raw;
        let functions = &self.0;
        let kinds = [&left, &right].map(|operand| kind_of(operand, schema));
        let orders = matches!(op, Lt | LtEq | Gt | GtEq);
        let computes = matches!(op, Plus | Minus | Multiply | Divide);
        if orders && kinds == [OperandKind::Text; 2] {
            let left = functions.compare.call(vec![left, right]);
            return Ok(PlannerResult::Original(RawBinaryExpr { op, left, right: lit(0i8) }));
        }
        // An id such as "guest" is not 0, and is no error either. Two columns are left alone, since they may be a join's.
        if matches!(op, Eq | NotEq) && kinds == [OperandKind::Text, OperandKind::Number] && right.as_literal().is_some()
        {
            let is_equal = functions.try_to_number.call(vec![left.clone()]).eq(right).is_true();
            let truth = if op == Eq { is_equal } else { !is_equal };
            return Ok(PlannerResult::Planned(when(left.is_not_null(), truth).end()?));
        }
        let read = |operand: Expr, own: OperandKind, other: OperandKind| match (own, other) {
            _ if operand.as_literal().is_some() => operand,
            (OperandKind::Text, OperandKind::Number | OperandKind::Text) if orders || computes => {
                functions.to_number.call(vec![operand])
            }
            (OperandKind::Text | OperandKind::Number, OperandKind::Time) if orders => {
                functions.to_datetime.call(vec![operand])
            }
            _ => operand,
        };
        let left = read(left, kinds[0], kinds[1]);
        let right = read(right, kinds[1], kinds[0]);
        Ok(PlannerResult::Original(RawBinaryExpr { op, left, right }))
    }
}
