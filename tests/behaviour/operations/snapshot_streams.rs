use std::io::{self, BufWriter, ErrorKind, Read};

use memo_runtime::snapshot::SnapshotErrorKind::*;
use memo_runtime::snapshot::{Snapshot, StreamSnapshot};
use memo_runtime::{Cache, store};

use crate::support::*;

fn rows(count: u64) -> Cache<u64, u64> {
    let cache = Cache::builder().name("rows").build().unwrap();
    (0..count).for_each(|key| cache.blocking().set(&key, key + 1).unwrap());
    cache
}

/// Gives one byte at a time, and is interrupted before each.
struct Trickle<'a>(&'a [u8], bool);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 = !self.1;
        if self.1 { Err(ErrorKind::Interrupted.into()) } else { self.0.read(&mut buffer[..1]) }
    }
}

struct Failing(ErrorKind);

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(self.0.into())
    }
}

#[test]
fn a_stream_and_a_file_hold_the_same_snapshot() {
    let (_scope, folder) = (world(), tempfile::tempdir().unwrap());
    let path = folder.path().join("rows");
    let (file, stream) = (Snapshot::new(&path).version(2), StreamSnapshot::new().version(2));
    let (old, mut bytes) = (rows(5_000), Vec::new());
    assert_eq!(stream.save(&old, &mut bytes).unwrap().entries, 5_000);
    file.save(&old).unwrap();
    assert!(std::fs::read(&path).unwrap() == bytes);

    let new = rows(0);
    assert_eq!(stream.load(&new, Trickle(&bytes, false)).unwrap().entries, 5_000);
    assert!(new.len() == 5_000 && new.iter().all(|(key, value)| value == key + 1));
}

#[test]
fn a_writer_that_fails_is_an_error_even_behind_a_buffer() {
    let (_scope, snapshot) = (world(), StreamSnapshot::new());
    let mut room = [0; 40];
    assert_eq!(snapshot.save(&rows(3), &mut room[..]).unwrap_err().kind(), Io);
    let error = snapshot.save(&rows(3), BufWriter::new(&mut room[..])).unwrap_err();
    assert!(error.to_string().starts_with("the snapshot cannot be used: "), "{error}");

    let stored = Cache::<u8, u8>::builder().name("rows").store(store::open("memory:"));
    let mut bytes = Vec::new();
    let error = snapshot.save(&stored.build().unwrap(), &mut bytes).unwrap_err();
    assert_eq!((error.kind(), bytes.len()), (InvalidConfig, 0));
}

#[test]
fn a_stream_that_is_wrong_or_breaks_off_loads_nothing() {
    let (_scope, snapshot, mut bytes) = (world(), StreamSnapshot::new(), Vec::new());
    snapshot.save(&rows(3), &mut bytes).unwrap();
    let (new, most) = (rows(0), &bytes[..bytes.len() - 1]);
    let refusal = |reader: &mut dyn Read| snapshot.load(&new, reader).unwrap_err().kind();
    assert_eq!(refusal(&mut { most }), Damaged);
    assert_eq!(refusal(&mut io::empty()), Damaged);
    assert_eq!(refusal(&mut most.chain(Failing(ErrorKind::ConnectionReset))), Io);
    assert_eq!(refusal(&mut Failing(ErrorKind::NotFound)), Missing);
    // Something of another kind is refused by its start, before the failure further on.
    assert_eq!(refusal(&mut io::repeat(b'x').take(100).chain(Failing(ErrorKind::Other))), Foreign);
    assert_eq!(snapshot.version(2).load(&new, &*bytes).unwrap_err().kind(), Mismatch);
    assert_eq!(new.len(), 0);
}
