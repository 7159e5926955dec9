//! Chooses an axis's range and its ticks.

use super::figure;

pub(super) struct Axis {
    low: f64,
    high: f64,
    log: bool,
}

/// The least of 1, 2 and 5 times a power of ten that divides `span` into at most six steps.
fn step(span: f64) -> f64 {
    let power = 10f64.powf((span / 6.0).log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|multiple| multiple * power);
    steps.into_iter().find(|step| span / step <= 6.0 + 1e-9).unwrap_or(10.0 * power)
}

impl Axis {
    /// An axis that holds all `values`. A linear one holds zero too.
    pub fn holding(values: impl Iterator<Item = f64>, log: bool) -> Self {
        let start = if log { (f64::INFINITY, 0.0) } else { (0.0, 0.0) };
        let (low, high) = values.fold(start, |(low, high), x| (x.min(low), x.max(high)));
        match log {
            true if low > high => Self { low: 1.0, high: 10.0, log },
            true => Self { low: low / 1.25, high: high * 1.25, log },
            false if high - low < 1e-300 => Self { low: 0.0, high: 1.0, log },
            false => Self { low, high, log },
        }
    }

    /// Widens a linear axis to end on ticks.
    pub fn rounded(self) -> Self {
        if self.log {
            return self;
        }
        let step = step(self.high - self.low);
        let (low, high) = ((self.low / step).floor(), (self.high / step - 1e-9).ceil());
        Self { low: low * step, high: high * step, ..self }
    }

    /// Where `value` lies, from 0 to 1.
    pub fn place(&self, value: f64) -> f64 {
        if self.log {
            (value / self.low).ln() / (self.high / self.low).ln()
        } else {
            (value - self.low) / (self.high - self.low)
        }
    }

    /// Each tick's place and label.
    pub fn ticks(&self) -> Vec<(f64, String)> {
        let values = if self.log { self.log_ticks() } else { self.even_ticks() };
        values.into_iter().map(|value| (self.place(value), label(value))).collect()
    }

    fn even_ticks(&self) -> Vec<f64> {
        let step = step(self.high - self.low);
        let (first, last) = ((self.low / step - 1e-9).ceil(), (self.high / step + 1e-9).floor());
        (first as i64..=last as i64).map(|index| index as f64 * step).collect()
    }

    fn log_ticks(&self) -> Vec<f64> {
        let decades = self.high.log10() - self.low.log10();
        if decades < 1.0 {
            return self.even_ticks();
        }
        let multiples: &[f64] = if decades < 3.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
        let powers = self.low.log10().floor() as i32..=self.high.log10() as i32;
        let powers = powers.step_by((decades / 7.0).ceil() as usize);
        let values = powers.flat_map(|power| multiples.iter().map(move |m| m * 10f64.powi(power)));
        values.filter(|value| (self.low..=self.high).contains(value)).collect()
    }
}

fn label(value: f64) -> String {
    if value.abs() >= 1e6 {
        return format!("{value:.1e}").replace(".0e", "e");
    }
    match figure(value) {
        text if text.contains('e') => text.replace(".0e", "e"),
        text if text.contains('.') => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        text => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(values: &[f64], log: bool) -> String {
        let ticks = Axis::holding(values.iter().copied(), log).rounded().ticks();
        ticks.into_iter().map(|(_, label)| label).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_are_round_numbers_that_cover_the_data() {
        assert_eq!(labels(&[0.97], false), "0 0.2 0.4 0.6 0.8 1");
        assert_eq!(labels(&[-3.0, 130.0], false), "-50 0 50 100 150");
        assert_eq!(labels(&[10.0, 200.0], true), "10 20 50 100 200");
        assert_eq!(labels(&[0.0], false), labels(&[], false));
    }
}
