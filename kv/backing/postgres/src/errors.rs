//! What an error of PostgreSQL means for the one who asked.

use std::error::Error as _;
use std::io;

use semel_backing::DatabaseError;
use tokio_postgres::Error;
use tokio_postgres::error::DbError;

pub(crate) type Result<T, E = DatabaseError> = std::result::Result<T, E>;

/// The starts of the SQLSTATEs which say that the connection is lost, or that the server is starting or stopping.
const AWAY: [&str; 3] = ["08", "57P", "25P03"];
/// Those that say nothing against the rows: locks, deadlocks, privileges, missing tables, resources and damage.
const HELD_UP: [&str; 14] =
    ["0B", "25", "26", "34", "3F", "40", "42", "53", "55", "57", "58", "72", "F0", "XX"];
/// The exceptions to that: a column that is missing, of another type, or generated, and text that its type cannot parse.
const WRONG_COLUMN: [&str; 6] = ["42703", "42804", "428C9", "42601", "42602", "42622"];
/// Raises the error of a row-level security policy, whose code is that of a missing privilege.
const POLICY_CHECK: &str = "ExecWithCheckOptions";

fn is_among(error: &DbError, starts: &[&str]) -> bool {
    starts.iter().any(|start| error.code().code().starts_with(start))
}

fn describe(error: &Error) -> String {
    if let Some(error) = error.as_db_error() {
        let detail = error.detail().map(|detail| format!(" ({:.300})", detail.trim_end_matches('.')));
        return format!("{:.500}{}", error.message(), detail.unwrap_or_default());
    }
    error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"))
}

fn io_cause(error: &Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

/// An error of a statement on rows.
pub(crate) fn classify(error: Error) -> DatabaseError {
    let why = describe(&error);
    match error.as_db_error() {
        None if error.is_closed() || io_cause(&error).is_some() => DatabaseError::Away(why),
        None => DatabaseError::HeldUp(why),
        Some(error) if is_among(error, &AWAY) => DatabaseError::Away(why),
        Some(error) if error.routine() == Some(POLICY_CHECK) => DatabaseError::Refused(why),
        Some(error) if is_among(error, &HELD_UP) && !is_among(error, &WRONG_COLUMN) => {
            DatabaseError::HeldUp(why)
        }
        Some(_) => DatabaseError::Refused(why),
    }
}

/// An error of a config's query, whose SQL may be at fault, or may try to write.
pub(crate) fn classify_for_query(error: Error) -> DatabaseError {
    if error.as_db_error().is_some_and(|error| is_among(error, &["42", "25006", "3F"])) {
        return DatabaseError::Refused(describe(&error));
    }
    classify(error)
}

/// An error while connecting. A certificate that fails its check comes as invalid data.
pub(crate) fn classify_for_login(error: Error) -> DatabaseError {
    let why = describe(&error);
    let is_passing = match (error.as_db_error(), io_cause(&error)) {
        (Some(error), _) => is_among(error, &AWAY) || is_among(error, &["53"]),
        (None, Some(cause)) => cause.kind() != io::ErrorKind::InvalidData,
        (None, None) => error.is_closed(),
    };
    if is_passing { DatabaseError::Away(why) } else { DatabaseError::Denied(why) }
}
