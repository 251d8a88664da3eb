"""What an agent, a fusion centre and an aggregator do, whatever the transport."""
