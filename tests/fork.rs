//! Two copies of a process, as a fork or a restored snapshot makes them, draw different nonces.

#[cfg(unix)]
#[expect(unsafe_code, reason = "the standard library cannot fork")]
fn main() {
    use std::io::{Read, Write};

    use memo_runtime::codec::{AesGcm, Codec, Context, MessagePack};

    let codec = AesGcm::new(MessagePack, 1, &[7; 32]);
    let encrypt = || codec.encode(&42, &Context::new("key", 1 << 20)).unwrap();
    // A generator in the process would be seeded by now.
    encrypt();
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    // SAFETY: this process has one thread, so the child inherits no lock that is held.
    let child = unsafe { libc::fork() };
    assert!(child >= 0);
    let own = encrypt();
    if child == 0 {
        return writer.write_all(&own).unwrap();
    }
    drop(writer);
    let mut other = Vec::new();
    reader.read_to_end(&mut other).unwrap();
    assert!(other.len() == own.len() && other != own, "both copies used the same nonce");
}

#[cfg(not(unix))]
fn main() {}
