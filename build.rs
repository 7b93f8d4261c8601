//! Generates the gRPC code. `protox` reads the .proto files, so nobody needs `protoc`.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    #[cfg(feature = "client")]
    {
        let descriptors = protox::compile(["bank.proto", "peer.proto"], ["proto"])?;
        let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
        std::fs::write(out.join("descriptors.bin"), prost::Message::encode_to_vec(&descriptors))?;
        tonic_prost_build::configure().build_transport(false).compile_fds(descriptors)?;
    }
    // The stored format is no part of what a branch serves or describes to its clients.
    #[cfg(feature = "full")]
    tonic_prost_build::configure().compile_fds(protox::compile(["store.proto"], ["proto"])?)?;
    Ok(())
}
