//! Compiles the `.proto` files with `protox`, so that a build needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=farwalk");
    let descriptors = protox::compile(["farwalk/v1/service.proto"], ["."])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    // What a plain lookup leaves empty is boxed, to keep its reply cheap to move.
    tonic_prost_build::configure()
        .bytes(".")
        .boxed(".farwalk.v1.Resolution.parent")
        .boxed(".farwalk.v1.Resolution.error")
        .boxed(".farwalk.v1.Node.acl")
        .compile_fds(descriptors)?;
    Ok(())
}
