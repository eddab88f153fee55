//! Compiles the gRPC API with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_imports(true).include_source_info(true).open_files(
        ["decisions", "cache", "vectors"].map(|name| format!("cstp/cache/v1/{name}.proto")),
    )?;
    tonic_prost_build::configure()
        .bytes(".cstp.cache.v1")
        .build_transport(false)
        .compile_fds(compiler.file_descriptor_set())?;

    // Comments are most of a descriptor's size, and it stays in memory.
    compiler.include_source_info(false);
    let descriptor = PathBuf::from(env::var("OUT_DIR")?).join("descriptor.bin");
    fs::write(descriptor, compiler.encode_file_descriptor_set())?;
    Ok(())
}
