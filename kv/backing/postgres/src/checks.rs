//! The CHECK constraints that can be tested without the database: those that compare one column with numbers.

use semel_backing::{Bound, Comparison};

/// A number as the catalog shows it: `0`, `(0)::numeric` or `'-5'::integer`.
fn number(text: &str) -> Option<String> {
    let mut parts = text.split("::").map(|part| part.trim_matches(['(', ')', '\'']));
    let digits = parts.next().filter(|digits| digits.parse::<f64>().is_ok_and(f64::is_finite))?;
    // A cast to a type of integers would round a fraction.
    let keeps_value =
        |cast: &str| cast == "numeric" || (matches!(cast, "integer" | "bigint") && !digits.contains('.'));
    parts.all(keeps_value).then(|| digits.into())
}

fn bound(term: &str, quoted_column: &str) -> Option<Bound> {
    let rest = term.trim_start_matches('(').strip_prefix(quoted_column)?.strip_prefix(' ')?;
    let (operator, operand) = rest.split_once(' ')?;
    let comparison = Comparison::ALL.into_iter().find(|comparison| comparison.operator() == operator)?;
    Some(Bound { comparison, number: number(operand)? })
}

/// The bounds in a constraint's expression, if that is nothing but bounds joined by AND.
pub(crate) fn bounds(expression: &str, quoted_column: &str) -> Vec<Bound> {
    let bounds = expression.split(" AND ").map(|term| bound(term, quoted_column));
    bounds.collect::<Option<_>>().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(expression: &str) -> String {
        bounds(expression, "n").iter().map(|bound| format!("{bound};")).collect()
    }

    #[test]
    fn only_plain_comparisons_become_bounds() {
        assert_eq!(shown("(n >= 0)"), ">= 0;");
        assert_eq!(shown("((n > (0)::numeric) AND (n <= 99.5))"), "> 0;<= 99.5;");
        assert_eq!(shown("(n <> '-5'::integer)"), "<> -5;");
        for other in
            ["((n < 0) OR (n > 5))", "(NOT (n > 0))", "(n > (1 + 2))", "(n > (1.5)::integer)", "(nn > 0)"]
        {
            assert_eq!(shown(other), "", "{other}");
        }
        assert_eq!(shown("(((n > 0) AND (n < 5)) OR (n = 9))"), "");
        assert_eq!(shown("(((n > 0) AND (n < 5)) IS NOT TRUE)"), "");
    }
}
