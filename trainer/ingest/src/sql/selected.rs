//! The columns that a query selects by name, and not through a star.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use itertools::Itertools;

/// The last word of each entry in the list of any SELECT. It reads words only, so that it serves every dialect.
pub fn selected_names(sql: &str) -> Vec<String> {
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize().unwrap_or_default();
    let tokens = tokens.iter().filter(|token| !matches!(token, Token::Whitespace(_)));
    let mut is_in_list = vec![false];
    let mut names = Vec::new();
    for (before, token) in [&Token::EOF].into_iter().chain(tokens).chain([&Token::EOF]).tuple_windows() {
        let keyword = if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword };
        let ends_list = matches!(keyword, Keyword::FROM | Keyword::UNION | Keyword::WHERE);
        let ends_entry = ends_list || matches!(token, Token::Comma | Token::RParen | Token::SemiColon | Token::EOF);
        let Some(in_list) = is_in_list.last_mut() else { break };
        if let (true, Token::Word(word)) = (*in_list && ends_entry, before) {
            names.push(word.value.clone());
        }
        *in_list = keyword == Keyword::SELECT || (*in_list && !ends_list);
        match token {
            Token::LParen => is_in_list.push(false),
            Token::RParen => drop(is_in_list.pop()),
            _ => {}
        }
    }
    names
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_column_that_is_only_used_is_not_selected() {
        let sql =
            r#"SELECT *, first_id(a, email) AS user_id, o."Net price" FROM (SELECT b, c * 2 d FROM t) o WHERE e > 0"#;
        assert_eq!(super::selected_names(sql), ["user_id", "Net price", "b", "d"]);
    }
}
