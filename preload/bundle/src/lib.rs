//! `cargo install` keeps only executables, so a `far` that is built alone carries its library.

/// The preload library.
pub struct Bundle {
    /// The shared object.
    pub bytes: &'static [u8],
    /// Tells it from the library of any other build.
    pub digest: &'static str,
}

/// Nothing: the library is a file of this same build.
#[cfg(feature = "built-alongside")]
pub static BUNDLE: Option<Bundle> = None;

/// What `build.rs` built.
#[cfg(not(feature = "built-alongside"))]
pub static BUNDLE: Option<Bundle> =
    Some(Bundle { bytes: include_bytes!(env!("BUNDLE_PATH")), digest: env!("BUNDLE_DIGEST") });
