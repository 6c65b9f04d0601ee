//! Signs requests to Amazon OpenSearch Service with SigV4, using the credentials that S3 would get.

use super::errors::without_secrets;
use anyhow::{Context, Result};
use bytes::Bytes;
use crossrec_base::bad_input;
use crossrec_base::error::describe;
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::HttpRequest;

const SERVICE: &str = "es";

#[derive(Clone)]
pub struct AwsSigner {
    credentials: AwsCredentialProvider,
    region: String,
}

impl AwsSigner {
    pub fn new(region: &str) -> Result<Self> {
        // Only a client for a bucket can find and renew credentials. This one is never sent a request.
        let client = super::s3::connect("signing").context("search.awsRegion asks for signed requests")?;
        Ok(Self { credentials: client.credentials().clone(), region: region.to_owned() })
    }

    /// Returns the headers to add to a request.
    pub async fn headers(&self, method: &str, url: &url::Url, body: Bytes) -> Result<Vec<(String, String)>> {
        let credential = self.credentials.get_credential().await;
        let credential = credential
            .map_err(|error| bad_input!("cannot get AWS credentials: {}", without_secrets(&describe(&error.into()))))?;
        let mut request = HttpRequest::new(body.into());
        *request.method_mut() = method.parse()?;
        *request.uri_mut() = url.as_str().parse()?;
        AwsAuthorizer::new(&credential, SERVICE, &self.region).authorize(&mut request, None);
        request.headers().iter().map(|(name, value)| Ok((name.to_string(), value.to_str()?.to_owned()))).collect()
    }
}
