//! Replaces a snapshot's file atomically.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

const SUFFIX: &str = ".memo-tmp";

/// A new file that has not been written to for this long is from a process that died.
const LEFT_OVER: Duration = Duration::from_secs(3_600);

/// Writes a new file beside the old one, which only its owner can read, and renames it.
pub(super) fn replace<T>(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<T>,
) -> io::Result<T> {
    let (folder, prefix) = beside(path);
    let mut new = tempfile::Builder::new().prefix(&prefix).suffix(SUFFIX).tempfile_in(folder)?;
    let written = write(new.as_file_mut())?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    // The rename survives a crash only once the folder is synced. Only Unix can open a folder.
    if cfg!(unix) {
        File::open(folder)?.sync_all()?;
    }
    Ok(written)
}

/// Removes the new files of saves that never ended, as far as it can.
pub(super) fn remove_leftovers(path: &Path) {
    let (folder, prefix) = beside(path);
    for file in folder.read_dir().into_iter().flatten().flatten() {
        let name = file.file_name().into_encoded_bytes();
        let age = || file.metadata().ok()?.modified().ok()?.elapsed().ok();
        if name.starts_with(prefix.as_encoded_bytes())
            && name.ends_with(SUFFIX.as_bytes())
            && age() > Some(LEFT_OVER)
        {
            let _ = std::fs::remove_file(file.path());
        }
    }
}

/// The folder of a snapshot's new files, and the start of their names.
fn beside(path: &Path) -> (&Path, OsString) {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let name = [".".as_ref(), path.file_name().unwrap_or_default(), ".".as_ref()];
    (folder.unwrap_or(Path::new(".")), name.into_iter().collect())
}
