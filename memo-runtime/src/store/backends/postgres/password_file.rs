//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::path::Path;

/// The password on the first line that fits a login's host, port, database and user. As in
/// libpq, a file that others can read is ignored.
pub(super) fn find(file: &Path, login: [&str; 4]) -> Option<String> {
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&file.metadata().ok()?) & 0o077 != 0 {
        tracing::warn!(
            "the Postgres password file is ignored, as others than its owner have access to it"
        );
        return None;
    }
    let text = std::fs::read_to_string(file).ok()?;
    text.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let fields = fields(line);
        let fits = fields.iter().zip(login).all(|(field, own)| field == "*" || field == own);
        fields.into_iter().nth(login.len()).filter(|_| fits)
    })
}

/// A backslash takes away the meaning of a colon or another backslash.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            character => field.push(character),
        }
    }
    fields.push(field);
    fields
}
