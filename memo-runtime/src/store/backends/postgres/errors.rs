//! Postgres's errors as ours. The server's words can quote keys and values, so only its code is
//! passed on.

use deadpool_postgres::PoolError;
use tokio_postgres::error::SqlState;

use crate::store::backends::logins::LoginError;
use crate::store::errors::{refused, unavailable};
use crate::store::op::not_a_counter;
use crate::types::error::{Error, ErrorKind};

/// What PgBouncer's messages mean, as it has one code for them all.
const POOLER_MESSAGES: [(&str, ErrorKind, &str); 6] = [
    ("authentication failed", ErrorKind::Refused, "refused the user name or password"),
    ("no such user", ErrorKind::Refused, "refused the user name or password"),
    ("no such database", ErrorKind::Refused, "has no such database"),
    ("no more connections allowed", ErrorKind::Unavailable, "has too many connections"),
    ("unsupported startup parameter", ErrorKind::Refused, "does not take the URL's `options`"),
    ("statement pooling", ErrorKind::Refused, "is in statement mode, and transactions are needed"),
];

pub(super) fn translate(error: tokio_postgres::Error) -> Error {
    let Some(answer) = error.as_db_error() else {
        let cause =
            std::error::Error::source(&error).map(|cause| format!(": {cause}")).unwrap_or_default();
        return unavailable(format!("cannot reach Postgres: {error}{cause}"));
    };
    let (state, says) = (answer.code(), |words| answer.message().contains(words));
    if *state == SqlState::PROTOCOL_VIOLATION
        && let Some((_, kind, what)) = POOLER_MESSAGES.iter().find(|(words, ..)| says(*words))
    {
        return Error::new(*kind, format!("the pooler in front of Postgres {what}"));
    }
    let (kind, what) = match state.code() {
        "28000" if says("pg_hba.conf") => (
            ErrorKind::Refused,
            "has no rule in pg_hba.conf that admits this host, user and kind of encryption",
        ),
        "28000" if says("certificate") => (ErrorKind::Refused, "needs a valid client certificate"),
        "25006" => (ErrorKind::Unavailable, "is read-only, as a standby is"),
        "42P01" => (ErrorKind::Unavailable, "has lost the table"),
        "42703" => (ErrorKind::InvalidConfig, "has a table of that name with other columns"),
        "42501" => {
            (ErrorKind::Refused, "does not let this user connect, or create or use the table")
        }
        "53300" => (
            ErrorKind::Unavailable,
            "has too many connections, in all or for this role or database",
        ),
        "55P03" | "57014" => (ErrorKind::Timeout, "gave up on a statement that took too long"),
        code => match code.get(..2).unwrap_or_default() {
            "22" => return not_a_counter(),
            "28" => (ErrorKind::Refused, "refused the user name or password"),
            "3D" | "3F" => (ErrorKind::Refused, "has no such database or schema"),
            "54" => (ErrorKind::TooLarge, "takes no key or value that large"),
            "08" | "25" | "40" | "53" | "57" => (ErrorKind::Unavailable, "is not ready"),
            _ => (ErrorKind::Refused, "answered with an error"),
        },
    };
    Error::new(kind, format!("Postgres {what} (SQLSTATE {})", state.code()))
}

/// A server that is starting or stopping has refused nobody in particular.
pub(super) fn translate_login(error: tokio_postgres::Error) -> LoginError {
    let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
    LoginError::Refused(match error.code().map(SqlState::code) {
        None if cause == "password missing" => {
            refused("Postgres needs a password, and none is given")
        }
        None if error.to_string().starts_with("authentication error") => {
            refused(format!("cannot log in to Postgres: {cause}"))
        }
        Some(code) if code.starts_with("22") => {
            refused(format!("Postgres refused the URL's `options` (SQLSTATE {code})"))
        }
        Some(code) if !code.starts_with("57") => translate(error),
        _ => return LoginError::Unreachable(translate(error)),
    })
}

pub(super) fn translate_pool(error: PoolError) -> LoginError {
    match error {
        PoolError::Backend(error) => translate_login(error),
        error => LoginError::Unreachable(unavailable(format!(
            "the Postgres pool has no connection: {error}"
        ))),
    }
}
