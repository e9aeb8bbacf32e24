"""From rollups to totals: `sums` reads them, `gaps` estimates, `boundary` picks the points, `totals` adds them up."""
