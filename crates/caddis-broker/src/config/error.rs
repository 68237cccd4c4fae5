use std::fmt;

/// A wrong setting. The text says where it is and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    place: Option<String>,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(problem: impl Into<String>) -> Self {
        Self { place: None, problem: problem.into() }
    }

    #[doc(hidden)]
    pub fn no_listeners() -> Self {
        Self::new("there must be a listener")
    }

    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self { place: Some(place.to_string()), ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(place) = &self.place {
            write!(f, "{place}: ")?;
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for ConfigError {}

/// The candidate that `wrong` is most likely a slip for, unless none is close.
pub(super) fn nearest<T>(
    wrong: &str,
    candidates: impl IntoIterator<Item = T>,
    spelling: impl Fn(&T) -> &str,
) -> Option<T> {
    let wrong: String = wrong.to_lowercase().chars().take(100).collect();
    let likeness = |candidate: &T| {
        let candidate = spelling(candidate);
        strsim::normalized_damerau_levenshtein(&wrong, candidate)
            + strsim::sorensen_dice(&wrong, candidate)
    };
    // Of equals the first wins, so a caller lists its favourites first.
    let best = candidates.into_iter().min_by(|a, b| likeness(b).total_cmp(&likeness(a)))?;
    (likeness(&best) >= 1.0 || strsim::osa_distance(&wrong, spelling(&best)) == 1).then_some(best)
}
