//! The options that take a word. Each error goes on from the option's name.

/// An eviction policy that has a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BuiltIn {
    /// `"adaptive"`
    Adaptive,
    /// `"lru"`
    Lru,
    /// `"fifo"`
    Fifo,
}

/// Reads the name of an eviction policy, in any case.
///
/// # Errors
///
/// Any other text.
pub fn parse_eviction(text: &str) -> Result<BuiltIn, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "adaptive" => Ok(BuiltIn::Adaptive),
        "lru" => Ok(BuiltIn::Lru),
        "fifo" => Ok(BuiltIn::Fifo),
        _ => Err(format!(
            "{text:?} is not a policy; write \"adaptive\", \"lru\", \"fifo\" or a value that implements `EvictionPolicy`"
        )),
    }
}

/// Reads a whole number, or `"unbounded"` as `u64::MAX`.
///
/// # Errors
///
/// Any other text.
pub fn parse_capacity(text: &str) -> Result<u64, String> {
    if text.trim().eq_ignore_ascii_case("unbounded") {
        return Ok(u64::MAX);
    }
    let digits = text.trim().replace('_', "");
    digits.parse().map_err(|_| {
        format!("{text:?} is not a capacity; write a number like 10_000, or \"unbounded\"")
    })
}
