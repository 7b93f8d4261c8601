//! Writes `simulator.js` and `simulator_bg.wasm`. Built from `Cargo.lock`, it always has the version
//! that the library needs, which an installed `wasm-bindgen` may not.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, library, folder] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: bind LIBRARY.wasm FOLDER".into());
    };
    let mut bindings = wasm_bindgen_cli_support::Bindgen::new();
    bindings.input_path(library).out_name("simulator").remove_name_section(true).web(true)?;
    Ok(bindings.generate(folder)?)
}
