use super::*;

struct Search<'a>(&'a [u32], &'a [u32; 32]);

impl Job for Search<'_> {
    type Output = (bool, u32);

    #[inline(always)]
    fn run(self, width: Width) -> Self::Output {
        (width.contains(self.0, self.1[0]), width.screen(self.0, &keys(self.1)))
    }
}

#[test]
fn every_width_finds_the_same_at_every_length_alignment_and_place() {
    let mut rng = fastrand::Rng::with_seed(1);
    let memory: Vec<u32> = (0..200).map(|_| rng.u32(..)).collect();
    for (offset, len) in (1..=16).flat_map(|offset| (0..=130).map(move |len| (offset, len))) {
        let words = &memory[offset..offset + len];
        // From the word before to the word after, neither of which may be seen.
        for place in offset - 1..=offset + len {
            let mut wanted = [0; 32].map(|_| memory[rng.usize(..memory.len())]);
            wanted[0] = memory[place];
            let screened = wanted.iter().enumerate().fold(0, |bits, (index, wanted)| {
                let half = 0xffff << (index % 2 * 16);
                bits | u32::from(words.iter().any(|word| (word ^ wanted) & half == 0)) << index
            });
            for width in Width::all() {
                let found = width.run(Search(words, &wanted));
                assert_eq!(found, (words.contains(&wanted[0]), screened), "{width:?} {len}");
            }
        }
    }
}

#[test]
fn every_width_transposes_and_makes_masks() {
    let mut rng = fastrand::Rng::with_seed(1);
    for width in Width::all() {
        for _ in 0..100 {
            let (rows, mask) = ([[0; 8]; 8].map(|row| row.map(|_| rng.u32(..))), rng.u64(..));
            let columns = width.transpose(&rows);
            assert!((0..64).all(|at| columns[at % 8][at / 8] == rows[at / 8][at % 8]));
            assert_eq!(width.mask(&std::array::from_fn(|lane| mask >> lane & 1 == 1)), mask);
            assert_eq!(lanes(mask).map(|lane| 1 << lane).sum::<u64>(), mask);
        }
    }
    assert_eq!([0, 1, 64].map(first_lanes), [0, 1, u64::MAX]);
}
