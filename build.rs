//! Generates the messages, and gRPC's services apart from them.
//! `protox` reads the .proto files, so nobody needs `protoc`.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    #[cfg(feature = "protocol")]
    prost_build::compile_fds(protox::compile(["bank.proto", "store.proto"], ["proto"])?)?;
    // The stored format is no part of what a branch serves or describes to its clients.
    #[cfg(feature = "client")]
    {
        let descriptors = protox::compile(["bank.proto", "peer.proto"], ["proto"])?;
        let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
        std::fs::write(out.join("descriptors.bin"), prost::Message::encode_to_vec(&descriptors))?;
        std::fs::create_dir_all(out.join("grpc"))?;
        tonic_prost_build::configure()
            .build_transport(false)
            .codec_path("crate::grpc::codec::Bounded")
            .extern_path(".client_centric_consistency", "crate::wire::proto")
            .out_dir(out.join("grpc"))
            .compile_fds(descriptors)?;
    }
    Ok(())
}
