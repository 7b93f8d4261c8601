//! Log lines, recorded histories and the checker.
