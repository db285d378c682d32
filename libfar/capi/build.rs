//! The runtime's threads outlive any `dlclose`, so the library must stay loaded.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete,-soname,libfar.so");
}
