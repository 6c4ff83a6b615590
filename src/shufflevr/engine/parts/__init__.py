"""What a user may supply beside the method: samplers, schedules, measures and diagnostics."""
