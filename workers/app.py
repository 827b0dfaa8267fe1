"""The Celery app. The queue lives in PostgreSQL, so the broker carries only wake-ups."""

import re

from celery import Celery
from kombu.exceptions import OperationalError

from loadrepair.errors import ServiceError
from loadrepair.settings import Settings

QUEUES = {name: f"loadrepair.{name}" for name in ("cpu", "networks", "train")}
REPAIR_TASK = "loadrepair.repair"


def create_app(broker_url: str) -> Celery:
    """With no tasks, which is all that a client needs."""
    app = Celery("loadrepair", broker=broker_url, backend=_result_backend(broker_url))
    app.conf.update(
        task_default_queue=QUEUES["cpu"],
        task_ignore_result=True,
        result_expires=3600,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        worker_prefetch_multiplier=1,
        worker_proc_alive_timeout=60,
        # Its queues are of a kind that RabbitMQ 4 refuses, and nothing here uses it.
        worker_enable_remote_control=False,
    )
    return app


def check_broker(app: Celery) -> None:
    """Fail at the start on a wrong URL. Once it has answered, a broker is waited for."""
    try:
        with app.connection_for_write() as connection:
            connection.ensure_connection(max_retries=2, interval_start=0.5, interval_step=0.5)
    except Exception as error:
        # Only a failure to connect is quoted: a failure to parse may quote the password.
        cause = str(error) if isinstance(error, OperationalError) else type(error).__name__
        raise ServiceError(
            f"Cannot reach the broker ({cause}). Check LOADREPAIR_BROKER_URL, which takes "
            "redis://:PASSWORD@HOST or amqp://USER:PASSWORD@HOST."
        ) from None


def _result_backend(broker_url: str) -> str:
    if configured := Settings().result_backend:
        return configured.get_secret_value()
    if re.match("rediss?[:+]", broker_url):
        return broker_url
    return "rpc://"
