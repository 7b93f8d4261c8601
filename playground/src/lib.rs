//! The playground's simulator as WebAssembly.
#![cfg(target_family = "wasm")]

use wasm_bindgen::prelude::wasm_bindgen;

/// Answers a question of the page. Both are JSON.
#[wasm_bindgen]
pub fn answer(question: &str) -> String {
    session_bank::playground_answer(question)
}
