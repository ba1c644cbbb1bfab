"""A panel: dated series that share a curve. Its record, and the forecasts that follow from that."""
