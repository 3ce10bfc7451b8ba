"""Whatever takes many solves: assessments, studies, sweeps and the paper's tables."""
