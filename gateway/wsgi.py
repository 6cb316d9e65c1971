"""The entry point for gunicorn: `gunicorn -k gevent gateway.wsgi:app`."""

import gc

import gevent

from gateway.runtime import patch_for_gevent

gc.disable()  # imports make few cycles

patch_for_gevent()  # before any other import
gevent.config.track_greenlet_tree = False

from gateway.admin.sso_renewal import AdmissionRenewer  # noqa: E402
from gateway.app import create_app  # noqa: E402
from gateway.server.gunicorn import in_each_worker  # noqa: E402
from gateway.server.log_handlers import confine_handlers_to_loop  # noqa: E402

gc.freeze()
gc.enable()  # compiling the URL rules makes many cycles, whose memory the next rules can use

app = create_app(defer=True)
_gateway = app.extensions["gateway"]
_gateway.home.mark_served()

gc.collect()
gc.freeze()  # what is loaded by now lives as long as the worker
gc.set_threshold(20_000)  # a request's many small objects die without the collector

in_each_worker(confine_handlers_to_loop)
in_each_worker(_gateway.lifecycle.attach)
in_each_worker(_gateway.batches.tracker.start)
in_each_worker(AdmissionRenewer(_gateway.home, _gateway.settings.current, _gateway.services.credentials.resolve).start)
