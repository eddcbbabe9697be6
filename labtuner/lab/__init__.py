"""What people tell labtuner: results, context, and samples that were analysed afterwards."""
