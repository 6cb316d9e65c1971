"""Signs in to Amazon Bedrock: with a signature from AWS's credentials, or with a Bedrock API key."""

import logging
import re
from urllib.parse import urlsplit

from msgspec.structs import asdict
from requests import PreparedRequest

from gateway.neutral.errors import GatewayError
from gateway.providers.auth import KeyAuth
from gateway.providers.cloud.auth import CloudAuth
from gateway.settings.aws import AwsSignIn
from gateway.text import msg

#: AWS answers 403 both to a bad credential and to a good one that lacks a permission.
_BAD_CREDENTIAL = re.compile(r"security token|signature|expired ?token|authentication failed|api key", re.IGNORECASE)
#: After these words, an error repeats the request's signed headers.
_ECHO = "The Canonical String"


class AwsAuth(CloudAuth):
    """Signs each call with Signature Version 4."""

    extra = "aws"
    fetcher = "gateway.providers.cloud.aws_chain:fetch_credentials"
    fix = msg("aws_fix_refused")

    def options(self) -> dict[str, str | None]:
        settings = self.provider.aws or AwsSignIn()
        resolved = {name: self.credentials.resolve(reference) for name, reference in settings.references.items()}
        return asdict(settings) | resolved | {"region": self.provider.region}

    def sign(self, request: PreparedRequest) -> None:
        from botocore.auth import SigV4Auth  # an extra, whose absence `load` has reported
        from botocore.awsrequest import AWSRequest
        from botocore.credentials import Credentials

        logging.getLogger("botocore.auth").disabled = True  # its debug lines hold the session token
        # A proxy may rewrite the other headers.
        headers = {name: value for name, value in request.headers.items() if _is_signed(name.lower())}
        signed = AWSRequest(request.method, request.url, headers, request.body or b"")
        service = "bedrock-mantle" if "bedrock-mantle" in _host(request) else "bedrock"
        SigV4Auth(Credentials(**self.token.secrets), service, self.provider.region).add_auth(signed)
        request.headers.update(signed.headers.items())

    def is_refusal(self, error: GatewayError) -> bool:
        return _is_refusal(error)

    def refused(self, error: GatewayError) -> bool:
        if _ECHO in error.message:
            error.message = error.message.partition(_ECHO)[0].strip()
        return super().refused(error)


class BedrockKeyAuth(KeyAuth):
    """Sends a Bedrock API key as a bearer token, except to the one API that documents Anthropic's header."""

    def sign(self, request: PreparedRequest) -> None:
        if "bedrock-runtime" in _host(request) and request.path_url.startswith("/anthropic/"):
            request.headers["x-api-key"] = self._key
        else:
            request.headers["authorization"] = f"Bearer {self._key}"

    def is_refusal(self, error: GatewayError) -> bool:
        return _is_refusal(error)

    def refused(self, error: GatewayError) -> bool:
        error.message += " " + msg("bedrock_fix_key")
        return super().refused(error)


def _is_refusal(error: GatewayError) -> bool:
    return error.status == 401 or (error.status == 403 and bool(_BAD_CREDENTIAL.search(error.message)))


def _is_signed(header: str) -> bool:
    return header == "content-type" or header.startswith(("x-amz", "anthropic-"))


def _host(request: PreparedRequest) -> str:
    return urlsplit(str(request.url)).netloc
