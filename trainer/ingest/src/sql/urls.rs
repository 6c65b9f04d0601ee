//! What a source's URL names, and how a password stays out of it.

use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

pub fn is_postgres(url: &str) -> bool {
    ["postgresql://", "postgres://"].iter().any(|scheme| url.starts_with(scheme))
}

pub fn is_database(url: &str) -> bool {
    is_postgres(url) || ["mysql://", "mariadb://"].iter().any(|scheme| url.starts_with(scheme))
}

/// A name as standard SQL writes it, and so DataFusion and PostgreSQL.
pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A name as the database's SQL writes it.
pub fn quote_for(url: &str, name: &str) -> String {
    if is_postgres(url) { quote_name(name) } else { format!("`{}`", name.replace('`', "``")) }
}

/// The URL as a config may hold it, and the variable that must then hold the password that it had.
pub fn without_password(url: &str) -> (String, Option<&'static str>) {
    let is_literal = |password: &str| !password.starts_with("${");
    let Some((scheme, rest)) = url.split_once("://") else {
        return (url.to_owned(), None);
    };
    if !is_database(url) {
        return (url.to_owned(), None);
    }
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let rest = match rest.rsplit_once('@').and_then(|(who, place)| Some((who.split_once(':')?, place))) {
        Some(((user, password), place)) if is_literal(password) => format!("{user}@{place}"),
        _ => rest.to_owned(),
    };
    let kept = Vec::from_iter(query.split('&').filter(|pair| !pair.strip_prefix("password=").is_some_and(is_literal)));
    let plain = format!("{scheme}://{rest}?{}", kept.join("&")).trim_end_matches('?').to_owned();
    let variable = if is_postgres(url) { "PGPASSWORD" } else { "MYSQL_PWD" };
    let had_password = plain != url;
    (plain, had_password.then_some(variable))
}

/// Replaces each `${VARIABLE}` by its value.
pub fn fill_in(url: &str) -> Result<String> {
    let mut filled = String::new();
    let mut rest = url;
    while let Some((before, after)) = rest.split_once("${") {
        let Some((name, after)) = after.split_once('}') else { refuse!("the URL has a ${{ without its }}") };
        let value = std::env::var(name).ok();
        let value = value.ok_or_else(|| bad_input!("the URL needs the variable {}, which is not set", quoted(name)))?;
        filled.push_str(before);
        // A password may hold characters that mean something in a URL.
        let is_credential = is_database(&filled) && (after.contains('@') || filled.ends_with("password="));
        if is_credential {
            filled.extend(utf8_percent_encode(&value, NON_ALPHANUMERIC))
        } else {
            filled.push_str(&value)
        }
        rest = after;
    }
    Ok(filled + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_literal_password_leaves_the_url_and_a_variable_stays() {
        let plain = ("mysql://reader@db/shop?sslmode=require".to_owned(), Some("MYSQL_PWD"));
        assert_eq!(without_password("mysql://reader:se@cret@db/shop?sslmode=require"), plain);
        assert_eq!(without_password("mysql://reader@db/shop?password=secret&sslmode=require"), plain);
        assert_eq!(without_password("postgres://r:${WORD}@db/shop"), ("postgres://r:${WORD}@db/shop".to_owned(), None));
    }
}
