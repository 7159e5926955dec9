use std::io::{self, Read};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::server::{LONGEST_REQUEST, converse};
use super::*;

/// The one line that a router answers, if all it does is echo requests.
fn reply_to(input: impl Read) -> Reply<Value> {
    let mut output = Vec::new();
    converse(input, &mut output, |request| Ok(Answer::json(request))).unwrap();
    assert_eq!(output.iter().position(|&byte| byte == b'\n'), Some(output.len() - 1));
    serde_json::from_slice(&output).unwrap()
}

fn request() -> impl Strategy<Value = Value> {
    prop_oneof![
        Just(json!(Request::Stats)),
        Just(json!(Request::Reload)),
        any::<(String, [String; 2])>().prop_map(|(port, assignments)| {
            json!(Request::Set { port, assignments: assignments.into() })
        }),
        any::<bool>().prop_map(|flows| json!(Request::Snapshot { flows })),
        (any::<Vec<char>>(), any::<bool>(), any::<usize>()).prop_map(|(port, dropped, snap)| {
            json!(Request::Capture { port: port.into_iter().collect(), dropped, snap })
        }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(2000) })]

    #[test]
    fn fuzz_a_request_arrives_as_it_was_sent_wherever_it_is_split(request in request(), cut: usize) {
        let line = format!("{request}\nand more");
        let (first, second) = line.as_bytes().split_at(cut % line.len());
        prop_assert!(matches!(reply_to(first.chain(second)), Reply::Ok(echo) if echo == request));
    }

    #[test]
    fn fuzz_garbage_gets_one_error(garbage: Vec<u8>) {
        let refused = matches!(reply_to(&garbage[..]), Reply::Error(_));
        prop_assert!(refused);
    }

    #[test]
    fn fuzz_a_damaged_request_gets_one_reply(request in request(), damage: [(usize, u8); 2]) {
        let mut line = request.to_string().into_bytes();
        let len = line.len();
        damage.into_iter().for_each(|(at, byte)| line[at % len] = byte);
        reply_to(&line[..]);
    }
}

#[test]
fn an_endless_or_bottomless_request_is_cut_off() {
    for byte in *b" [{\"9" {
        let mut endless = io::repeat(byte).take(u64::MAX);
        assert!(matches!(reply_to(&mut endless), Reply::Error(_)));
        assert_eq!(u64::MAX - endless.limit(), LONGEST_REQUEST);
    }
}
