"""LocalFlow (Sen, Shue, Ihm and Freedman): switch-local balancing that splits few flows."""
