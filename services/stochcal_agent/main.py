"""Run an agent."""

import socket

import prometheus_client as prometheus

from stochcal.rpc.server.runner import prepare, serve
from stochcal_agent.holder import JobHolder
from stochcal_agent.root import DataRoot
from stochcal_agent.servicer import service
from stochcal_agent.settings import AgentSettings


def run(settings: AgentSettings) -> None:
    """Serve until SIGTERM."""
    credentials = prepare(settings, "agent")
    name, root = settings.name or socket.gethostname(), DataRoot(settings.data_root)
    holder = JobHolder(name, root, settings)
    busy = prometheus.Gauge("stochcal_agent_busy", "1 while a job holds the agent and its MSs.")
    busy.set_function(lambda: holder.occupied)
    servicer = service(name, root, holder)
    serve(settings, credentials, servicer, on_tick=holder.expire, on_stop=holder.stop)
