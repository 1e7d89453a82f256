//! The instruction sets, and the choice among them.

use fearless_simd::{Fallback, Level, SimdBase};

use super::real::Real;
use crate::error::{Error, Result};

/// The instruction set that the arithmetic runs on.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512(fearless_simd::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(fearless_simd::Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(fearless_simd::Neon),
    Portable(Fallback),
}

/// Compiles `$body` once for each instruction set and runs the version for `$kernel`, with `$simd` bound to its token.
/// Plain loops in the body are vectorised too. A function that the body calls is vectorised only if it is inlined.
/// `$many` names a constant with the value of [`Kernel::has_many_registers`], so that the body can leave out code that
/// an instruction set never runs.
macro_rules! vectorised {
    ($kernel:expr, $simd:pat $(, $many:ident)? => $body:expr) => {
        match $kernel {
            #[cfg(target_arch = "x86_64")]
            $crate::kernel::instructions::Kernel::Avx512(token) => $crate::kernel::instructions::vectorised!(@on token, $simd, $($many = true)?, $body),
            #[cfg(target_arch = "x86_64")]
            $crate::kernel::instructions::Kernel::Avx2(token) => $crate::kernel::instructions::vectorised!(@on token, $simd, $($many = false)?, $body),
            #[cfg(target_arch = "aarch64")]
            $crate::kernel::instructions::Kernel::Neon(token) => $crate::kernel::instructions::vectorised!(@on token, $simd, $($many = true)?, $body),
            $crate::kernel::instructions::Kernel::Portable(token) => $crate::kernel::instructions::vectorised!(@on token, $simd, $($many = false)?, $body),
        }
    };
    (@on $token:ident, $simd:pat, $($many:ident = $value:literal)?, $body:expr) => {
        fearless_simd::Simd::vectorize($token, #[inline(always)] || {
            $(const $many: bool = $value;)?
            let $simd = $token;
            $body
        })
    };
}
pub(crate) use vectorised;

/// The number of coordinates that a sweep updates together, sharing one loop over the other coordinates.
pub(super) const SWEEP_BLOCK: usize = 4;
const FORCE: &str = "NMFSTREAM_KERNEL";

impl Kernel {
    /// The kernels that this CPU can run, the fastest first.
    pub fn available() -> Vec<Self> {
        let level = Level::new();
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels
            .extend(level.as_avx512().map(Self::Avx512).into_iter().chain(level.as_avx2().map(Self::Avx2)));
        #[cfg(target_arch = "aarch64")]
        kernels.extend(level.as_neon().map(Self::Neon));
        kernels.push(Self::Portable(Fallback::new()));
        kernels
    }

    /// The kernel that `NMFSTREAM_KERNEL` names, or else the fastest. It is an error if this CPU cannot run the named
    /// one.
    pub fn choose() -> Result<Self> {
        let kernels = Self::available();
        let forced = std::env::var(FORCE).unwrap_or_default();
        let wanted = |kernel: &&Self| forced.is_empty() || forced.eq_ignore_ascii_case(kernel.name());
        kernels.iter().find(wanted).copied().ok_or_else(|| {
            let names: Vec<_> = kernels.iter().map(|kernel| kernel.name()).collect();
            Error::settings(format!(
                "{FORCE} is \"{forced}\", but this CPU can run only: {}.",
                names.join(", ")
            ))
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            Self::Portable(_) => "portable",
        }
    }

    pub fn lanes<T: Real>(self) -> usize {
        fn of<S: fearless_simd::Simd, T: Real>(_: S) -> usize {
            T::Vector::<S>::LEN
        }
        vectorised!(self, simd => of::<_, T>(simd))
    }

    /// The padded length of a row of `columns` values.
    pub fn width<T: Real>(self, columns: usize) -> usize {
        columns.next_multiple_of(self.lanes::<T>().max(SWEEP_BLOCK))
    }

    /// The size in bytes of a tile of V that fits the L2 cache of typical CPUs with this instruction set.
    pub fn tile_bytes(self) -> usize {
        if self.has_many_registers() { 384 << 10 } else { 192 << 10 }
    }

    /// Whether there are 32 vector registers rather than 16.
    pub(super) fn has_many_registers(self) -> bool {
        matches!(self.name(), "avx512" | "neon")
    }
}

/// Cuts `0..vectors` into runs of at most `most`, as equal as possible. Yields each run's start and length.
pub(super) fn panels(vectors: usize, most: usize) -> impl Iterator<Item = (usize, usize)> {
    cut(vectors, vectors.div_ceil(most))
}

pub(super) fn cut(vectors: usize, count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).map(move |i| {
        let first = (i * vectors).div_ceil(count);
        (first, ((i + 1) * vectors).div_ceil(count) - first)
    })
}
