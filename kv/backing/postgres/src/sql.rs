//! Pieces of SQL. A table's name and a column's type come from the catalog, which has quoted them.

pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A value as `psql` shows it. A cast to text differs from that for some types, and `IS NULL` looks inside a composite.
pub(crate) fn text_of(expression: &str) -> String {
    format!("CASE WHEN num_nulls({expression}) = 0 THEN concat({expression}) END")
}

pub(crate) fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

/// The rows that the first `count` parameters give, each an array of text. Their columns are `v.c0`, `v.c1` and so on,
/// and `v.place` numbers them.
pub(crate) fn given_rows(count: usize) -> String {
    let arrays = list((1..=count).map(|number| format!("${number}::text[]")));
    let columns = list((0..count).map(|index| format!("c{index}")));
    format!("unnest({arrays}) WITH ORDINALITY AS v({columns}, place)")
}
