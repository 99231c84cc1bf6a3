//! Values as text for narrow columns.

use fairlag_core::Rate;
use serde_json::Value;

use crate::output::{millis, printable, short, shorten};
use crate::trends::Unit;

impl Unit {
    /// A number with its unit.
    pub(crate) fn long(self, value: f64) -> String {
        match self {
            Self::BitsPerSecond => Rate::from_bits(value as u64).to_string(),
            Self::Millis => millis(value),
            Self::Text | Self::Count | Self::Percent => short(value),
        }
    }

    /// A cell of up to `width` characters.
    pub(super) fn cell(self, value: &Value, width: usize) -> String {
        match (value, value.as_f64()) {
            (Value::String(text), _) => shorten(&printable(text), width),
            (Value::Array(items), _) => items.len().to_string(),
            (Value::Bool(flag), _) => if *flag { "yes" } else { "no" }.to_owned(),
            (_, Some(number))
                if matches!(self, Self::Millis | Self::Percent) && number.abs() < 999.95 =>
            {
                // Or a small negative number would show as "-0.0".
                format!("{:.1}", if number.abs() < 0.05 { 0.0 } else { number })
            }
            (_, Some(number)) => short(number),
            _ => "-".to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn cells_fit_and_stay_text() {
        for (unit, value, cell) in [
            (Unit::BitsPerSecond, json!(18_940_000), "18.9M"),
            (Unit::BitsPerSecond, json!(999_700), "1.0M"),
            (Unit::Count, json!(99_970), "100k"),
            (Unit::Millis, json!(20.04), "20.0"),
            (Unit::Millis, json!(-3_600_000), "-3.6M"),
            (Unit::Millis, json!(-0.01), "0.0"),
            (Unit::Millis, Value::Null, "-"),
            (
                Unit::Text,
                json!("[2001:db8:1:100::2]:51000"),
                "[2001…:51000",
            ),
            (Unit::Text, json!("\x1b[2J"), "\\u{1b}[2J"),
        ] {
            assert_eq!(unit.cell(&value, 12), cell);
        }
    }
}
