//! Random bytes from the operating system, for generations, leases and nonces.

/// Bytes that no other process will draw. They come from the system each time, because a
/// generator in this process would repeat itself in a fork, or in a restored snapshot of the machine.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_randomly(&mut bytes);
    bytes
}

/// Fills a buffer with [`random`] bytes in one system call.
pub(crate) fn fill_randomly(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the system gives random bytes");
}
