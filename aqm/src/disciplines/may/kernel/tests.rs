use super::*;

struct Both<'a>(&'a [u32], &'a [u32; BLOCK]);

impl Job for Both<'_> {
    type Output = (bool, u32);

    #[inline(always)]
    fn run(self, compare: impl Compare) -> Self::Output {
        (compare.contains(self.0, self.1[0]), compare.screen(self.0, &keys(self.1)))
    }
}

#[test]
fn every_kernel_agrees_at_every_length_alignment_and_place() {
    let mut rng = fastrand::Rng::with_seed(1);
    let memory: Vec<u32> = (0..200).map(|_| rng.u32(..)).collect();
    let kernels = [Simd::Avx512, Simd::Avx2, Simd::Portable].map(Kernel::choose);
    for (offset, len) in (1..=16).flat_map(|offset| (0..=130).map(move |len| (offset, len))) {
        let slots = &memory[offset..offset + len];
        // From the slot before to the slot after, neither of which may be seen.
        for wanted in offset - 1..=offset + len {
            let mut tags = [0; BLOCK].map(|_| memory[rng.usize(..memory.len())]);
            tags[0] = memory[wanted];
            let expected = Kernel::Portable.run(Both(slots, &tags));
            assert_eq!(expected.0, slots.contains(&tags[0]));
            for (index, tag) in tags.iter().enumerate() {
                let half = 0xffff << (index % 2 * 16);
                let alike = slots.iter().any(|slot| (slot ^ tag) & half == 0);
                assert_eq!(expected.1 >> index & 1 == 1, alike);
            }
            for kernel in kernels.iter().flatten() {
                assert_eq!(kernel.run(Both(slots, &tags)), expected, "{kernel:?} {offset} {len}");
            }
        }
    }
}
