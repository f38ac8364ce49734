"""The colours and figures that the dashboard and the report share."""
