use std::fmt::Debug;
use std::str::FromStr;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Amount, Nanos, Rate};
use crate::{EgressConfig, Invalid};

#[track_caller]
fn reads<T: FromStr<Err = Invalid> + PartialEq + Debug + Copy>(value: T, spellings: &[&str]) {
    for text in spellings {
        assert_eq!(text.parse(), Ok(value), "{text}");
    }
}

#[track_caller]
fn refuses<T: FromStr<Err = Invalid> + Debug>(text: &str, saying: &str) {
    let message = text.parse::<T>().unwrap_err().to_string();
    assert!(message.contains(saying), "{text}: {message}");
}

#[test]
fn rates_read_in_every_usual_spelling() {
    let ten_gigabits = ["10Gbit", "10 Gbps", "10gbit/s", "10G", " 10 Gb/s ", "10 Gb/sec", "10GBit"];
    reads(Rate(10_000_000_000), &ten_gigabits);
    reads(Rate(9_500_000_000), &["9.5Gbit", "9_500 mbps", "9500\u{a0}Mbit"]);
    reads(Rate(500), &[".5k", "500bit", "500 bps"]);
}

#[test]
fn ambiguous_values_are_refused_with_both_readings() {
    refuses::<Rate>("100", "100 bit/s or 100 Mbit/s");
    refuses::<Rate>("100MBps", "100Mbit/s or, read as bytes, 800Mbit/s");
    refuses::<Rate>("1 GB/s", "\"1Gbit\" or \"8Gbit\"");
    refuses::<Rate>("9,5Gbit", "9.5Gbit or 95Gbit");
    refuses::<Nanos>("5", "5 ms or 5 s");
    refuses::<Amount>("2Mb", "2MB or, read as bits, 250kB");
}

#[test]
fn a_bare_rate_is_cured_with_its_likely_unit() {
    refuses::<Rate>("100", "as in \"100Mbit\"");
    refuses::<Rate>("40000000", "as in \"40Mbit\"");
}

#[test]
fn nonsense_is_refused() {
    refuses::<Rate>("", "does not start with a number");
    refuses::<Rate>("-1Mbit", "does not start with a number");
    refuses::<Rate>("1,000,000bit", "has commas");
    refuses::<Rate>("10 Gibit", "unknown unit `Gibit`");
    refuses::<Rate>("99999999999Tbit", "too large");
    refuses::<Nanos>("5m", "unknown unit `m`");
    refuses::<Amount>("1.5", "packets are whole");
    refuses::<Amount>("1.000 packets", "packets are whole");
    refuses::<Amount>("2M", "unknown unit `M`");
}

#[test]
fn times_and_amounts_read() {
    reads(Nanos::from_micros(1500), &["1.5ms", "1500 us", "1500µs", "0.0015s", "1500000ns"]);
    reads(Nanos::from_secs(5400), &["90min", "1.5 h"]);
    reads(Nanos::ZERO, &["0"]);
    reads(Amount::Packets(1000), &["1000", "1000p", "1_000 Packets"]);
    reads(Amount::Bytes(2_000_000), &["2MB", "2000 KB", "2 Mbytes", "2000000B"]);
    reads(Amount::Bytes(1 << 21), &["2MiB", "2048KiB"]);
    reads(Amount::Time(Nanos::from_millis(100)), &["100ms", "0.1 s"]);
}

#[test]
fn bare_numbers_in_a_file_read_as_their_text_does() {
    let read = |text| toml::from_str::<EgressConfig>(text).map_err(|error| error.to_string());
    assert_eq!(read("limit = 1000").unwrap().limit, Some(Amount::Packets(1000)));
    assert!(read("limit = 1.000").is_err() && read("limit = 1.500").is_err());
    assert_eq!(read("limit = 1e3").unwrap().limit, Some(Amount::Packets(1000)));
    assert!(read("rate = 9.5").unwrap_err().contains("no unit"));
    assert!(read("limit = -1").unwrap_err().contains("zero or more"));
}

#[test]
fn time_stops_at_zero_and_converts_to_bytes() {
    assert_eq!(Nanos(1) - Nanos(2), Nanos::ZERO);
    assert_eq!(Rate(8_000_000).bytes_in(Nanos::from_millis(2)).round(), 2000.0);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn what_is_shown_reads_back(digits in 0..1u64 << 48, shift in 0..48) {
        let value = digits >> shift;
        reads(Rate(value), &[&Rate(value).to_string()]);
        for amount in [Amount::Packets(value), Amount::Bytes(value), Amount::Time(Nanos(value))] {
            reads(amount, &[&amount.to_string()]);
        }
    }

    #[test]
    fn fuzz_every_refusal_has_a_cure(text in "[0-9.,_]{0,24} ?[kMGTi]{0,2}(B|bit|Bps|s|\\PC{0,3})") {
        let (rate, time) = (text.parse::<Rate>().err(), text.parse::<Nanos>().err());
        for invalid in [rate, time, text.parse::<Amount>().err()].into_iter().flatten() {
            prop_assert!(!invalid.cause.is_empty() && !invalid.cure.is_empty());
        }
    }
}
