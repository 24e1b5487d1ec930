"""The numbers behind each plot. These modules load matplotlib, so they load late."""
