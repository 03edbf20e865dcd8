//! Numbers as people read them.

/// Stands for a figure that is not known yet.
pub(super) const UNKNOWN: &str = "–";

/// With commas between thousands.
pub(super) fn grouped(number: u64) -> String {
    if number < 1_000 {
        number.to_string()
    } else {
        format!("{},{:03}", grouped(number / 1_000), number % 1_000)
    }
}

/// Seconds in the largest unit that fits, with at most one decimal.
pub(super) fn time(seconds: Option<f64>) -> String {
    const UNITS: [(&str, f64); 6] =
        [("days", 86_400.0), ("h", 3_600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)];
    let Some(seconds) = seconds else { return UNKNOWN.to_owned() };
    if seconds == 0.0 {
        return "0 s".to_owned();
    }
    let (unit, size) = UNITS.into_iter().find(|&(_, size)| seconds >= size).unwrap_or(("ns", 1e-9));
    format!("{} {unit}", (seconds / size * 10.0).round() / 10.0)
}
