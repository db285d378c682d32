//! Builds the preload library with a cargo of its own. Stable cargo cannot depend on a cdylib.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::process::Command;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if cfg!(feature = "built-alongside") {
        return;
    }
    let [cargo, here, out, target, profile] =
        ["CARGO", "CARGO_MANIFEST_DIR", "OUT_DIR", "TARGET", "PROFILE"]
            .map(|name| env::var(name).expect(name));
    let workspace = Path::new(&here).join("../..");
    for source in ["Cargo.lock", "Cargo.toml", "emul", "libfar", "preload"] {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }

    let status = Command::new(cargo)
        .args(["build", "--locked", "-p", "far-preload", "--target", &target])
        .args((profile == "release").then_some("--release"))
        .args(["--config", "profile.release.debug=false", "--target-dir", &out])
        .current_dir(workspace)
        // The outer cargo holds the lock on the one, and the other may be clippy.
        .env("CARGO_BUILD_BUILD_DIR", &out)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "the preload library did not build; is a C compiler installed?");

    let library = format!("{out}/{target}/{profile}/libfar_preload.so");
    let mut digest = DefaultHasher::new();
    digest.write(&fs::read(&library).expect("the library has been built"));
    println!("cargo::rustc-env=BUNDLE_PATH={library}");
    println!("cargo::rustc-env=BUNDLE_DIGEST={:016x}", digest.finish());
}
