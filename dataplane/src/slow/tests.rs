//! The slow path's reading of frames that it cannot trust.

use aqm::FlowKey;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::class::Sorter;
use crate::wire::flow::FlowHasher;
use crate::wire::tests::damaged_frame;

proptest! {
    #![proptest_config(ProptestConfig { cases: 1024, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_any_frame_to_or_from_linux_is_sorted_steadily(frame in damaged_frame()) {
        let sorter = Sorter::new(FlowHasher::new(FlowKey::default(), 1));
        sorter.outbound(&frame);
        let sorted = || (sorter.inbound(&frame), sorter.sender(&frame));
        prop_assert_eq!(sorted(), sorted());
    }
}
