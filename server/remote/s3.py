"""An S3 bucket as a store.

botocore finds the endpoint and the credentials, and signs. The requests go through the client that
HTTP origins use, which honours `Retry-After` and keeps every credential from a redirect's target.
"""

import asyncio
import logging
import os
from collections.abc import AsyncGenerator
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from urllib.parse import quote, quote_from_bytes, unquote_to_bytes
from xml.etree import ElementTree

import botocore.session
from botocore import UNSIGNED
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from yarl import URL

from ndnweave.errors import BadInput
from ndnweave.server.remote import client
from ndnweave.server.remote.client import Client, Headers
from ndnweave.server.remote.store import (
    Body,
    CannotList,
    Entry,
    Key,
    NotFound,
    Stat,
    Store,
    Unavailable,
)

_REGION = "x-amz-bucket-region"
"""Where a bucket says that it is, in its answer to a request for another region."""

log = logging.getLogger(__name__)


class S3Store(Store):
    """`s3://BUCKET/PATH`. As for `aws s3`, the path is the start of keys as it stands."""

    lists_all = True

    def __init__(self, text: str) -> None:
        self._bucket, _, path = text.partition("://")[2].partition("/")
        if "@" in self._bucket:
            raise BadInput("give a bucket's credentials in the environment, not in its URL")
        self._path = tuple(os.fsencode(path.removesuffix("/")).split(b"/")) if path else ()
        self.identity, self.may_be_object = text.rstrip("/"), bool(path) and path[-1] != "/"
        self._session, environment = botocore.session.Session(), os.environ
        try:
            is_public = environment.get("AWS_SKIP_SIGNATURE", "").lower() in ("1", "true")
            self._credentials = None if is_public else self._session.get_credentials()
            region = environment.get("AWS_REGION") or self._session.get_config_variable("region")
            self._locate(region or "us-east-1")
            self._client = Client(self._authorize, self._session.get_config_variable("ca_bundle"))
        except (BotoCoreError, ClientError, ValueError, OSError) as error:
            raise BadInput(f"{self.identity}: {' '.join(str(error).split())[:200]}") from None
        if not (self._credentials or is_public):
            log.warning("found no credentials for S3, so the bucket must be public")

    async def close(self) -> None:
        await self._client.close()

    async def stat(self, key: Key) -> Stat:
        async with self._client.request("HEAD", self._url(key)) as response:
            if not self._has_moved(response.headers):
                return client.stat_of(response, decodes=False)
        async with self._client.request("HEAD", self._url(key)) as response:
            return client.stat_of(response, decodes=False)

    async def list(self, key: Key) -> AsyncGenerator[list[Entry]]:
        prefix, token, has_any = b"".join(part + b"/" for part in self._path + key), "", False
        query = f"delimiter=%2F&encoding-type=url&list-type=2&prefix={quote_from_bytes(prefix, '')}"
        while True:
            further = f"continuation-token={quote(token, '')}&" * bool(token)
            entries, token = await asyncio.to_thread(
                _parsed, await self._page(further + query), prefix
            )
            has_any = has_any or bool(entries)
            yield [entry for entry in entries if entry.part]  # less the marker of the folder itself
            if not token:
                break
        if not has_any:
            raise NotFound

    def read(self, key: Key, stat: Stat, span: range | None) -> AbstractAsyncContextManager[Body]:
        return self._client.read(self._url(key), stat, span, decodes=False)

    async def _page(self, query: str, *, may_move: bool = True) -> bytes:
        url = URL(f"{self._root}?{query}", encoded=True)
        async with self._client.request("GET", url, decodes=True) as response:
            if response.status == 200:
                return await response.read()
        if may_move and self._has_moved(response.headers):
            return await self._page(query, may_move=False)
        if response.status == 404:
            raise Unavailable("there is no such bucket", is_general=True)
        if response.status == 403:
            raise CannotList("the credentials are wrong, or lack the right s3:ListBucket")
        raise client.unexpected(response)

    def _has_moved(self, headers: Headers) -> bool:
        if (region := headers.get(_REGION, self._region)) == self._region or not region:
            return False
        try:
            self._locate(region)
        except (BotoCoreError, ValueError):
            return False
        return True

    def _locate(self, region: str) -> None:
        """A URL that is presigned with no signature is the plain one, in the right style."""
        own = self._session.create_client(
            "s3",
            region,
            endpoint_url=os.environ.get("AWS_ENDPOINT") or None,
            config=Config(signature_version=UNSIGNED),
        )
        url = own.generate_presigned_url("get_object", {"Bucket": self._bucket, "Key": "k"})
        self._root, self._region = url.removesuffix("k"), region

    def _url(self, key: Key) -> URL:
        return URL(self._root + quote_from_bytes(b"/".join(self._path + key)), encoded=True)

    async def _authorize(self, method: str, url: URL) -> Headers:
        if not (self._credentials and str(url).startswith(str(URL(self._root, encoded=True)))):
            return {}
        try:  # those that expire are renewed here, over the network
            frozen = await asyncio.to_thread(self._credentials.get_frozen_credentials)
        except (BotoCoreError, ClientError, RuntimeError) as error:
            cause = f"its credentials cannot be renewed ({type(error).__name__})"
            raise Unavailable(cause, is_general=True) from None
        S3SigV4Auth(frozen, "s3", self._region).add_auth(request := AWSRequest(method, str(url)))
        return dict(request.headers)


def _parsed(page: bytes, prefix: bytes) -> tuple[list[Entry], str]:
    """An answer to ListObjectsV2: its entries, and the token of the next."""

    def part_in(element: ElementTree.Element, tag: str) -> bytes:
        text = element.findtext(tag) or ""
        key = unquote_to_bytes(text.replace("+", " ")) if is_encoded else text.encode()
        if not key.startswith(prefix):
            raise ValueError
        return key[len(prefix) :]

    try:
        root = ElementTree.fromstring(page)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        is_encoded, token = root.findtext("EncodingType") == "url", ""
        if root.tag != "ListBucketResult":
            raise ValueError
        if root.findtext("IsTruncated") == "true" and not (
            token := root.findtext("NextContinuationToken") or ""
        ):
            raise ValueError
        entries = [Entry(part_in(e, "Prefix")[:-1], True) for e in root.iterfind("CommonPrefixes")]
        for found in root.iterfind("Contents"):
            modified = datetime.fromisoformat(found.findtext("LastModified", "")).timestamp()
            tag = found.findtext("ETag", "").strip('"')
            stat = Stat(f'"{tag}"', int(found.findtext("Size", "")), int(modified))
            entries.append(Entry(part_in(found, "Key"), False, stat if tag else None))
    except (ElementTree.ParseError, ValueError):
        raise Unavailable("its listing is malformed") from None
    return entries, token
