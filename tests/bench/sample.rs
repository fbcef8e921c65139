//! Figures, and how they are summed up.

/// One figure from each round.
#[derive(Default)]
pub(crate) struct Sample(pub(crate) Vec<f64>);

impl Sample {
    pub(crate) fn quantile(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * fraction).round() as usize]
    }

    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The ratio in each round.
    pub(crate) fn over(&self, other: &Self) -> Self {
        self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect()
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<T: IntoIterator<Item = f64>>(figures: T) -> Self {
        Self(figures.into_iter().collect())
    }
}

impl std::fmt::Display for Sample {
    /// The median, and the least and the most.
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let digits = usize::from(self.median() < 100.0) + usize::from(self.median() < 2.0);
        write!(formatter, "{:.digits$}", self.median())?;
        if self.0.len() > 1 {
            write!(formatter, " ({:.digits$}–{:.digits$})", self.quantile(0.0), self.quantile(1.0))?;
        }
        Ok(())
    }
}
