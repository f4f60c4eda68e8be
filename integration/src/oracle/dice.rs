//! Random names, paths and modes. The alphabet is tiny, so that they meet often.

use rand::{RngExt, SeedableRng, rngs::StdRng};

pub(super) const NAMES: [&str; 4] = ["a", "b", "c", "d"];

pub(super) struct Dice {
    rng: StdRng,
    /// Whether the kernel has rules of its own for sticky directories that others may write.
    protects_sticky: bool,
}

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        let protects_sticky = ["symlinks", "regular", "fifos"].into_iter().any(super::kernel::protects);
        Self { rng: StdRng::seed_from_u64(seed), protects_sticky }
    }

    pub(super) fn below(&mut self, end: usize) -> usize {
        self.rng.random_range(0..end)
    }

    pub(super) fn percent(&mut self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Up to `most` components, with dots and doubled slashes, and no slash at either end.
    pub(super) fn components(&mut self, most: usize) -> String {
        let mut path = String::new();
        for index in 0..=self.below(most) {
            if index > 0 {
                path += if self.percent(5) { "//" } else { "/" };
            }
            path += match self.below(100) {
                0..6 => ".",
                6..20 => "..",
                _ => self.pick(&NAMES),
            };
        }
        path
    }

    /// Any twelve bits, though mostly ones that let a walk go on.
    pub(super) fn mode(&mut self) -> u32 {
        let mut mode = match self.below(10) {
            0 => self.below(0o1000) as u32,
            1 | 2 => self.below(0o100) as u32 | 0o700,
            _ => self.pick(&[0o777, 0o777, 0o777, 0o775, 0o755, 0o767]),
        };
        if self.percent(35) {
            mode |= (self.below(8) as u32) << 9;
        }
        if self.protects_sticky && mode & 0o1000 != 0 { mode & !0o022 } else { mode }
    }
}
