//! Finding or creating the store's table, and the channels that go with it.

use tokio_postgres::Error;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use crate::codec::query_key::digest;
use crate::store::backends::postgres::transaction::Session;

pub(super) const DEFAULT_TABLE: &str = "memo_store";

/// Supabase's roles for visitors of its web API, to which it grants every new table in `public`.
const WEB_ROLES: &str =
    "SELECT oid, rolname FROM pg_roles WHERE rolname IN ('anon', 'authenticated')";

/// A table that exists.
pub(super) struct Table {
    /// Quoted, and with its schema.
    pub(super) name: String,
    /// One for each spelling of the name: with the schema, and without if that finds it too. A
    /// process of an earlier release has only that of its own spelling, so a message goes to all.
    pub(super) channels: Vec<String>,
}

fn quote(part: &str) -> String {
    format!("\"{}\"", part.replace('"', "\"\""))
}

fn channel_of(quoted_name: &str) -> String {
    format!("memo_{}", digest(quoted_name.as_bytes()))
}

impl Table {
    /// Takes the name as the user gave it: `table` or `schema.table`.
    ///
    /// Looks first, so that a user without the right to create can use a table that exists.
    /// `None` if somebody drops it at once.
    pub(super) async fn open(session: Session<'_>, name: &str) -> Result<Option<Self>, Error> {
        let name = name.splitn(2, '.').map(quote).collect::<Vec<_>>().join(".");
        if let Some(table) = find(session, &name).await? {
            return Ok(Some(table));
        }
        match create(session, &name).await {
            Err(error) if error.code() != Some(&SqlState::DUPLICATE_TABLE) => Err(error),
            _ => find(session, &name).await,
        }
    }
}

async fn find(session: Session<'_>, name: &str) -> Result<Option<Table>, Error> {
    let sql = format!(
        "SELECT n.nspname::text, c.relname::text, pg_table_is_visible(c.oid),
                EXISTS (SELECT FROM ({WEB_ROLES}) AS r WHERE r.rolname <> current_user AND NOT c.relrowsecurity
                        AND has_table_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE, DELETE'))
         FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace WHERE c.oid = to_regclass($1)"
    );
    let rows = session.query(&sql, &[(&name, Type::TEXT)]).await?;
    let Some(row) = rows.last() else { return Ok(None) };
    let (schema, bare) = (quote(row.try_get(0)?), quote(row.try_get(1)?));
    let full = format!("{schema}.{bare}");
    if row.try_get(3)? {
        tracing::warn!(
            "the roles `anon` or `authenticated` can use the store's table; run: REVOKE ALL ON {full} FROM PUBLIC, anon, authenticated"
        );
    }
    // The server cuts a long name short, and an earlier release does not.
    let spellings = [Some(&*full), row.try_get::<_, bool>(2)?.then_some(&*bare), Some(name)];
    let mut channels: Vec<_> = spellings.into_iter().flatten().map(channel_of).collect();
    channels.sort_unstable();
    channels.dedup();
    Ok(Some(Table { name: full, channels }))
}

async fn create(session: Session<'_>, name: &str) -> Result<(), Error> {
    let roles = session.query(WEB_ROLES, &[]).await?;
    let roles = roles.iter().map(|row| row.try_get(1).map(quote)).collect::<Result<Vec<_>, _>>()?;
    let revoke = match roles.is_empty() {
        true => String::new(),
        false => format!("REVOKE ALL ON {name} FROM PUBLIC, {}", roles.join(", ")),
    };
    // Without the lock, the second of two sessions would fail in some other way than as a duplicate.
    let sql = format!(
        "SELECT pg_advisory_xact_lock(hashtext('memo store'));
         CREATE TABLE {name} (key bytea PRIMARY KEY, value bytea NOT NULL, expires timestamptz);
         CREATE INDEX IF NOT EXISTS {}_expires ON {name} (expires) WHERE expires IS NOT NULL;
         COMMENT ON TABLE {name} IS 'memo store, format 1';
         {revoke}",
        channel_of(name)
    );
    session.transact(true, vec![session.script(sql)]).await.map(drop)
}
