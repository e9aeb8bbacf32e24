"""Live values for a plant's SCADA, over Modbus TCP and OPC UA."""
