"""The papers' experiments and claims. Each experiment is a sweep file in scenarios/."""
