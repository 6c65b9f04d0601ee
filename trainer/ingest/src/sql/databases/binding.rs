//! Prepares a user's query for a database.

use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};

pub const ONLY_READS: &str = "the SQL can only read; give one SELECT";

/// The query without a semicolon at its end and with `placeholder` for each `$since`, and how many of those it has.
pub fn bind_since(sql: &str, dialect: &dyn Dialect, placeholder: &str) -> (String, usize) {
    // The database says best what is wrong with text that cannot be read.
    let tokens = Tokenizer::new(dialect, sql).with_unescape(false).tokenize_with_location().unwrap_or_default();
    let lines = Vec::from_iter([0].into_iter().chain(sql.match_indices('\n').map(|(at, _)| at + 1)));
    let offset = |place: Location| {
        let start = lines.get(place.line as usize - 1).copied().unwrap_or(sql.len());
        sql[start..].char_indices().nth(place.column as usize - 1).map_or(sql.len(), |(at, _)| start + at)
    };
    let last = tokens.iter().rposition(|token| !matches!(token.token, Token::Whitespace(_) | Token::SemiColon));
    let ending = tokens[last.map_or(0, |last| last + 1)..].iter().find(|token| token.token == Token::SemiColon);
    let mut bound = String::new();
    let mut copied = 0;
    let mut uses = 0;
    for token in tokens.iter().filter(|token| token.token.to_string() == "$since") {
        let start = offset(token.span.start);
        bound.extend([&sql[copied..start], placeholder]);
        copied = start + "$since".len();
        uses += 1;
    }
    (bound + &sql[copied..ending.map_or(sql.len(), |token| offset(token.span.start))], uses)
}

#[cfg(test)]
mod tests {
    use super::*;
    use datafusion::sql::sqlparser::dialect::{MySqlDialect, PostgreSqlDialect};

    #[test]
    fn since_is_bound_only_where_it_is_code() {
        let sql = "SELECT 'é $since' -- $since\nWHERE a>$since /* $since */ AND b < $since; -- end";
        let bound = "SELECT 'é $since' -- $since\nWHERE a>? /* $since */ AND b < ?".to_owned();
        assert_eq!(bind_since(sql, &PostgreSqlDialect {}, "?"), (bound.clone(), 2));
        assert_eq!(bind_since(sql, &MySqlDialect {}, "?"), (bound, 2));
    }
}
