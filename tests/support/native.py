"""A caller of the native API that holds every reply to the OpenAPI document."""

import re

from jsonschema import Draft202012Validator

from gateway.web.full_app import ADMINISTRATION
from tests.support.gateway import KEY

TAGS = [blueprint.name for blueprint in ADMINISTRATION]


class Api:
    """`replies` keeps every answer, so that a test can search them all for a secret."""

    def __init__(self, gateway, key=KEY):
        self.gateway, self.key, self.replies = gateway, key, []
        self.document = gateway.request("GET", "/openapi/json").json()

    def send(self, method, path, body=None, headers=None, **query):
        response = self.gateway.request(method, f"/api/v1{path}", self.key, headers, json=body, params=query)
        self.replies.append(response)
        described = self._operation(method, f"/api/v1{path}")["responses"][str(response.status_code)]
        if schema := described["content"][response.headers["Content-Type"].partition(";")[0]].get("schema"):
            Draft202012Validator({**schema, "components": self.document["components"]}).validate(response.json())
        return response

    def __call__(self, method, path, body=None, **query):
        """The `data` of a call that must succeed."""
        response = self.send(method, path, body, **query)
        assert response.ok, response.text
        return response.json()["data"]

    def refused(self, method, path, body=None, **query):
        response = self.send(method, path, body, **query)
        assert not response.ok, response.text
        return response.status_code, response.json()["error"]["code"]

    def administration(self):
        """The method and the path below /api/v1 of each operation that administers the gateway."""
        return [
            (method.upper(), path.removeprefix("/api/v1"))
            for path, item in self.document["paths"].items()
            for method, operation in item.items()
            if operation["tags"][0] in TAGS
        ]

    def _operation(self, method, path):
        offered = {
            name: item[method.lower()] for name, item in self.document["paths"].items() if method.lower() in item
        }
        fitting = [name for name in offered if re.fullmatch(re.sub(r"\{\w+\}", ".+", name), path)]
        return offered[max(fitting, key=lambda name: len(re.sub(r"\{\w+\}", "", name)))]
