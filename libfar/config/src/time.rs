//! Lengths of time as people type them.

use std::time::Duration;

use super::ValueError;

/// Reads `10`, `2.5s`, `500 ms`, `3min` or `1h`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, ValueError> {
    let text = text.trim().to_ascii_lowercase();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let amount: f64 = text[..text.len() - unit.len()].parse().map_err(|_| ValueError::Time)?;
    let seconds = match unit.trim_start() {
        "ms" => amount / 1000.0,
        "" | "s" | "sec" | "secs" | "second" | "seconds" => amount,
        "m" | "min" | "mins" | "minute" | "minutes" => amount * 60.0,
        "h" | "hour" | "hours" => amount * 3600.0,
        _ => return Err(ValueError::Time),
    };
    let in_range = (0.1..=86400.0).contains(&seconds);
    in_range.then(|| Duration::from_secs_f64(seconds)).ok_or(ValueError::TimeRange)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_read_as_typed() {
        for text in ["90", "90s", " 90 S\r\n", "1.5min", "90000ms", ".025h"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert!(["", "0", "-1", "1d", "soon", "25h"].iter().all(|text| duration(text).is_err()));
    }
}
