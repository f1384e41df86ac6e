"""The SCADA gateway: each line's last fault as read-only points. docs/scada.md describes it."""
