"""Modbus TCP and RTU. No other package imports pymodbus."""
