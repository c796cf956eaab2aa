//! One scrape, in Prometheus's text format.

pub struct Metrics {
    pub text: String,
}

impl Metrics {
    pub fn new(text: String) -> Metrics {
        Metrics { text }
    }

    /// The sum of the samples of this name that carry all these labels. The `sidekey_` prefix is optional.
    /// Panics if there is none, so that a misspelt name cannot pass for zero.
    #[track_caller]
    pub fn get(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let samples = self.text.lines().filter_map(|line| {
            let (series, value) = line.rsplit_once(' ')?;
            let (found, found_labels) = series.split_once('{').unwrap_or((series, ""));
            let has = |(label, text): &(&str, &str)| {
                format!(",{found_labels}").contains(&format!(",{label}=\"{text}\""))
            };
            let matches = (found == name || found.strip_prefix("sidekey_") == Some(name))
                && labels.iter().all(has);
            matches.then(|| value.parse::<f64>().expect("a sample's value is a number"))
        });
        let Some(sum) = samples.reduce(|sum, value| sum + value) else {
            panic!("the scrape has no sample of {name} with the labels {labels:?}");
        };
        sum
    }
}
