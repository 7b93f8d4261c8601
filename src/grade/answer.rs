//! What a program hands in: a result, or Lamport clocks.

use super::clocks;
use super::mark::Grade;
use super::results::{self, Terms};
use crate::scenario::{ClockFiles, InputError, ResultFile, Scenario};

/// The bytes of a file or a stream, and what messages call it.
#[derive(Clone)]
pub(crate) struct Output {
    pub name: String,
    pub bytes: Vec<u8>,
}

enum Answer {
    Result(ResultFile),
    Clocks(ClockFiles),
}

/// Outputs that could be read.
pub(crate) struct Reading {
    answer: Answer,
    /// Ready to print.
    pub warnings: Vec<String>,
    /// Whether the answer had to be picked out of other text.
    pub has_stray_text: bool,
}

impl Reading {
    /// A result is the first of the outputs. Clocks are all of them together.
    pub fn new(outputs: &[Output], are_clocks: bool) -> Result<Self, InputError> {
        if let ([Output { name, bytes }, ..], false) = (outputs, are_clocks) {
            let (result, warnings) = ResultFile::parse(name, bytes.clone())?;
            let has_stray_text = result.has_stray_text;
            return Ok(Self { answer: Answer::Result(result), warnings, has_stray_text });
        }
        let (mut files, mut warnings) = (ClockFiles::default(), Vec::new());
        for Output { name, bytes } in outputs {
            warnings.extend(files.parse(name, bytes.clone())?);
        }
        Ok(Self { answer: Answer::Clocks(files), has_stray_text: !warnings.is_empty(), warnings })
    }

    /// Reads saved files as whichever they are.
    pub fn of_either(outputs: &[Output]) -> Result<Self, InputError> {
        let [Output { bytes, .. }] = outputs else { return Self::new(outputs, true) };
        // Without its zeros, UTF-16 reads as ASCII.
        let letters: Vec<_> = bytes.iter().copied().filter(|byte| *byte != 0).collect();
        if !String::from_utf8_lossy(&letters).contains("logical") {
            return Self::new(outputs, false);
        }
        Self::new(outputs, true).or_else(|error| Self::new(outputs, false).map_err(|_| error))
    }

    pub fn is_empty(&self) -> bool {
        match &self.answer {
            Answer::Result(result) => result.entries == 0,
            Answer::Clocks(files) => files.is_empty(),
        }
    }

    /// The grade, and the clocks if it is of clocks.
    pub fn grade(&self, scenario: &Scenario, terms: Terms<'_>) -> (Grade, Option<ClockFiles>) {
        match &self.answer {
            Answer::Result(result) => (results::grade(scenario, result, terms), None),
            Answer::Clocks(files) => {
                let (grade, files) = clocks::grade(scenario, files.clone());
                (grade, Some(files))
            }
        }
    }
}

/// All that a run left, where its result may be.
#[derive(Default)]
pub(super) struct Remains {
    /// The files that were named as its result, or else its standard output.
    pub expected: Vec<Output>,
    /// The other files that it wrote.
    pub written: Vec<Output>,
    /// Its standard error, if no file was named.
    pub errors: Option<Output>,
}

impl Remains {
    /// The result, and the outputs that hold it. Unless files were named, it is looked for as a
    /// person would: in what was printed, or if that is a log, in a file that the program wrote.
    pub fn read(&self, are_clocks: bool) -> Result<(Reading, Vec<&Output>), InputError> {
        let expected = Reading::new(&self.expected, are_clocks);
        let is_plain = |reading: &Reading| !reading.has_stray_text && !reading.is_empty();
        let read = |output: &Output| Reading::new(std::slice::from_ref(output), are_clocks);
        let Some(errors) = self.errors.as_ref().filter(|_| !expected.as_ref().is_ok_and(is_plain))
        else {
            return Ok((expected?, self.expected.iter().collect()));
        };
        let files = self.written.iter().filter(|file| read(file).is_ok_and(|it| is_plain(&it)));
        let files: Vec<_> = files.collect();
        if files.len() == 1 || files.len() == 3 && are_clocks {
            let outputs: Vec<_> = files.iter().copied().cloned().collect();
            return Ok((Reading::new(&outputs, are_clocks)?, files));
        }
        match expected {
            Ok(reading) => Ok((reading, self.expected.iter().collect())),
            Err(error) => Ok((read(errors).map_err(|_| error)?, vec![errors])),
        }
    }
}
