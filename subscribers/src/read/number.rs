//! Rates in Mbit/s, as spreadsheets and scripts of any country write them.

use aqm::Rate;

use crate::problem::quoted;
use crate::{Problem, Roster};

const MARKS: [char; 2] = ['.', ','];

/// The mark of a number such as `1,500`, where it could be a decimal point or part the thousands.
fn doubtful_mark(text: &str) -> Option<char> {
    let (whole, rest) = text.split_once(MARKS)?;
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let could_group = (1..=3).contains(&whole.len()) && !whole.starts_with('0') && rest.len() == 3;
    text[whole.len()..]
        .chars()
        .next()
        .filter(|_| could_group && is_digits(whole) && is_digits(rest))
}

/// The decimal mark that a number shows its writer to use, if it does.
pub(super) fn decimal_mark(text: &str) -> Option<char> {
    let last = text.chars().rfind(|mark| MARKS.contains(mark))?;
    let is_number = text.chars().all(|it| it.is_ascii_digit() || MARKS.contains(&it));
    (is_number && doubtful_mark(text).is_none() && text.matches(last).count() == 1).then_some(last)
}

/// Takes out what parts the thousands of a whole number, if they are rightly parted.
fn ungrouped(whole: &str) -> Option<String> {
    let mut groups = whole.split(['.', ',', ' ', '\'', '’', '\u{a0}', '\u{202f}']);
    let first = groups.next()?;
    groups.try_fold(first.to_owned(), |digits, group| {
        (group.len() == 3 && (1..=3).contains(&first.len())).then(|| digits + group)
    })
}

/// `usual` gives the file's decimal mark, and is called only where the number itself leaves a doubt.
pub(super) fn rate(text: &str, usual: impl FnOnce() -> Option<char>) -> Result<Rate, Problem> {
    let mark = match doubtful_mark(text) {
        Some(mark) => Some(usual().ok_or_else(|| {
            let [large, small] = ["", "."].map(|with| text.replace(mark, with));
            let small = small.parse::<f64>().unwrap_or_default();
            let cause = format!("{} could mean {large} or {small} Mbit/s", quoted(text));
            Problem::new(cause, format!("write {large} or {small:.4}"))
        })?),
        None => {
            text.chars().rfind(|it| MARKS.contains(it)).filter(|&it| text.matches(it).count() == 1)
        }
    };
    let megabits = match text.parse::<u32>() {
        Ok(whole) => Some(f64::from(whole)),
        Err(_) => {
            let (whole, fraction) =
                mark.and_then(|mark| text.split_once(mark)).unwrap_or((text, ""));
            let point = if fraction.is_empty() { "" } else { "." };
            ungrouped(whole).and_then(|whole| format!("{whole}{point}{fraction}").parse().ok())
        }
    };
    let of_number =
        megabits.filter(|it| (0.0..1e12).contains(it)).map(|it| (it * 1e6).round() as u64);
    let rate = of_number.map(Rate).or_else(|| text.parse().ok()).ok_or_else(|| {
        Problem::new(format!("{} is not a rate", quoted(text)), "write Mbit/s, such as 100 or 2.5")
    })?;
    if rate > *Roster::RATES.end() {
        return Err(out_of_range(text));
    }
    Ok(rate)
}

pub(super) fn out_of_range(text: &str) -> Problem {
    let [least, most] = [Roster::RATES.start(), Roster::RATES.end()].map(|it| it.0 as f64 / 1e6);
    let cause = format!("a rate of {} is out of range", quoted(text));
    Problem::new(cause, format!("write Mbit/s, from {least} to {most}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_read_in_any_spelling_that_leaves_no_doubt() {
        let read = |text, usual| rate(text, || usual).ok().map(|rate| rate.0 as f64 / 1e6);
        for text in [
            "1250.5",
            "1250,5",
            "1,250.5",
            "1.250,50",
            "1 250,5",
            "1'250.5",
            "1.2505E+03",
            "1250.5 Mbps",
        ] {
            assert_eq!(read(text, None), Some(1250.5), "{text}");
        }
        assert_eq!(read("0,125", None), Some(0.125));
        assert_eq!(
            [None, Some(','), Some('.')].map(|it| read("1,500", it)),
            [None, Some(1.5), Some(1500.0)]
        );
        for text in ["", "fast", "-1", "NaN", "inf", "1,2,3", "10 20", "1.5.2", "1e9", "50/10"] {
            assert_eq!(read(text, Some('.')), None, "{text}");
        }
    }
}
