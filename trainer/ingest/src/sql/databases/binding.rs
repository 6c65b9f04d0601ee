//! Prepares a user's query for a database.

use datafusion::sql::sqlparser::dialect::{Dialect, MySqlDialect};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

pub const ONLY_READS: &str = "the SQL can only read; give one SELECT";
pub const ONLY_SINCE: &str = "the only parameter that the SQL can use is $since";

fn is_since(token: &TokenWithSpan) -> bool {
    token.token.to_string() == "$since"
}

/// Whether the tokens start with a call of UNIX_TIMESTAMP on `$since`, or on a time that is made from it.
fn takes_seconds_of_since(tokens: &[TokenWithSpan]) -> bool {
    let [name, TokenWithSpan { token: Token::LParen, .. }, rest @ ..] = tokens else { return false };
    let mut argument = rest.iter().take_while(|token| token.token != Token::RParen);
    name.token.to_string().eq_ignore_ascii_case("UNIX_TIMESTAMP") && argument.any(is_since)
}

/// The query without a semicolon at its end and with the SQL `since` for each `$since`, and whether it had one.
pub fn bind_since(sql: &str, dialect: &dyn Dialect, since: &str) -> (String, bool) {
    // The database says best what is wrong with text that cannot be read.
    let mut tokens = Tokenizer::new(dialect, sql).with_unescape(false).tokenize_with_location().unwrap_or_default();
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let lines = Vec::from_iter([0].into_iter().chain(sql.match_indices('\n').map(|(at, _)| at + 1)));
    let offset = |place: Location| {
        let start = lines.get(place.line as usize - 1).copied().unwrap_or(sql.len());
        sql[start..].char_indices().nth(place.column as usize - 1).map_or(sql.len(), |(at, _)| start + at)
    };
    let mut bound = String::new();
    let mut copied = 0;
    for (at, token) in tokens.iter().enumerate() {
        if is_since(token) {
            bound.extend([&sql[copied..offset(token.span.start)], since]);
            copied = offset(token.span.end);
        } else if dialect.is::<MySqlDialect>() && takes_seconds_of_since(&tokens[at..]) {
            // MariaDB's UNIX_TIMESTAMP is null before 1970, so a first sync would find no rows.
            bound.extend([&sql[copied..offset(token.span.start)], "TIMESTAMPDIFF(SECOND, '1970-01-01', "]);
            copied = offset(tokens[at + 1].span.end);
        }
    }
    let ending = tokens.iter().rev().take_while(|token| token.token == Token::SemiColon).last();
    bound += &sql[copied..ending.map_or(sql.len(), |token| offset(token.span.start))];
    (bound, tokens.iter().any(is_since))
}

#[cfg(test)]
mod tests {
    use super::*;
    use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;

    #[test]
    fn since_is_bound_only_where_it_is_code() {
        let sql = "SELECT 'é $since' -- $since\nWHERE a>$since /* $since */ AND b < $since; -- end";
        let bound = "SELECT 'é $since' -- $since\nWHERE a>? /* $since */ AND b < ?".to_owned();
        assert_eq!(bind_since(sql, &PostgreSqlDialect {}, "?"), (bound.clone(), true));
        assert_eq!(bind_since(sql, &MySqlDialect {}, "?"), (bound, true));
    }

    #[test]
    fn only_the_seconds_of_since_are_counted_in_another_way() {
        let sql = "UNIX_TIMESTAMP(a) >= unix_timestamp (DATE($since))";
        let bound = "UNIX_TIMESTAMP(a) >= TIMESTAMPDIFF(SECOND, '1970-01-01', DATE(?))";
        assert_eq!(bind_since(sql, &MySqlDialect {}, "?").0, bound);
    }
}
